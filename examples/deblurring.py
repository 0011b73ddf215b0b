"""Sharpen a blurred, noisy image: least squares plus total variation, with pixels in [0, 1]."""

import argparse

import torch

from torch_ufgm import UFGM, losses, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="the image's width and height")
parser.add_argument("--picture", metavar="FILE", help="where to save a picture (needs matplotlib)")
args = parser.parse_args()

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
i, j = torch.meshgrid(*[torch.linspace(0, 1, args.size)] * 2, indexing="ij")
disc = ((i - 0.35) ** 2 + (j - 0.35) ** 2 < 0.05) & ((i - 0.3) ** 2 + (j - 0.4) ** 2 > 0.004)
bars = (i > 0.68) & (i < 0.9) & (j > 0.1) & (j < 0.9) & ((45 * j**1.5).sin() > 0)
clean = 1.0 * disc + 0.8 * bars + 0.5 * ((i > 0.15) & (i < 0.55) & (j > 0.68) & (j < 0.88))

offsets = torch.arange(args.size)
band = (-((offsets[:, None] - offsets) / (args.size / 64)).square() / 2).exp()
band = band * (band > 1e-6) / band.sum(1, keepdim=True)


def blur(image: torch.Tensor) -> torch.Tensor:
    return band @ image @ band.T


seen = blur(clean) + 0.03 * torch.randn_like(clean)
image = seen.clone().requires_grad_()
optimizer = UFGM([image], rtol=1e-3, projection=prox.Box(0, 1))


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    variation = losses.total_variation(image, dims=(0, 1), isotropic=True)
    loss = (blur(image) - seen).square().sum() / 2 + 0.003 * variation
    loss.backward()
    return loss


print(optimizer.minimize(closure))
before, after = ((x.detach() - clean).square().mean().sqrt() for x in (seen, image))
print(f"error before {before:.4f}, after {after:.4f}")

if args.picture:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
    panels = {"original": clean, "blurred and noisy": seen, "restored": image.detach()}
    for axis, (title, pixels) in zip(axes, panels.items(), strict=True):
        axis.imshow(pixels, cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(args.picture, dpi=80)
