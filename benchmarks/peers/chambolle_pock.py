"""Chambolle and Pock's primal-dual method, for total variation denoising."""

import torch


def chambolle_pock(image):
    """Algorithm 2 of their 2011 paper. Yields the iterate, and the divergence of its dual."""
    u = ahead = image
    duals, tau, sigma = [0 * image.diff(dim=dim) for dim in (0, 1)], 8**-0.5, 8**-0.5
    while True:
        duals = [(p + sigma * ahead.diff(dim=dim)).clamp(-0.1, 0.1) for dim, p in enumerate(duals)]
        pads = (0, 0, 1, 1), (1, 1)
        pull = sum(
            torch.nn.functional.pad(p, pads[dim]).diff(dim=dim) for dim, p in enumerate(duals)
        )
        last, u, theta = u, (u + tau * (pull + image)) / (1 + tau), (1 + 0.7 * 2 * tau) ** -0.5
        ahead, tau, sigma = u + theta * (u - last), tau * theta, sigma / theta
        yield u, pull
