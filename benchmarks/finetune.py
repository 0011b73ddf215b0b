"""Fine-tune all-MiniLM-L6-v2 for 60 steps on generated sentences, beside AdamW and Prodigy.

The task is to tell which of four topics a sentence's second noun is from. The first distracts,
and held-out sentences use other nouns. The head is fitted first, so that there is a start to lose.
"""

import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from statistics import median

import prodigyopt
import torch
from transformers import AutoModel, AutoTokenizer

from torch_ufgm import UFGM

from common.measuring import peak_memory
from common.running import table

NAME, STEPS, BATCH, SEEDS = "sentence-transformers/all-MiniLM-L6-v2", 60, 16, (0, 1, 2)
TOPICS = [
    "dog cat horse lion tiger wolf rabbit sheep monkey bear fox goat",
    "bread cheese soup rice apple pasta cake butter salad pizza honey steak",
    "car truck train bus bicycle boat plane tractor taxi ship van tram",
    "piano violin guitar drum flute trumpet cello harp organ clarinet banjo saxophone",
]
LINKS = ["and then the", "but not the", "before the", "next to the"]
SOLVERS = {
    "UFGM, no closure": UFGM,
    "UFGM, closure": UFGM,
    "AdamW": lambda params: torch.optim.AdamW(params, 5e-5),
    "Prodigy": prodigyopt.Prodigy,
}


def sentences(rng, count, nouns, tokenizer):
    topics = [(rng.randrange(4), rng.randrange(4)) for _ in range(count)]
    words = [[rng.choice(TOPICS[topic].split()[nouns]) for topic in pair] for pair in topics]
    texts = [f"{first} {rng.choice(LINKS)} {second}" for first, second in words]
    return tokenizer(texts, padding=True, return_tensors="pt"), torch.tensor(topics)[:, 1]


def train(solver, seed):
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    rng, tokenizer = random.Random(seed), AutoTokenizer.from_pretrained(NAME)
    encoder, head = AutoModel.from_pretrained(NAME), torch.nn.Linear(384, 4)
    for p in encoder.parameters():
        p.data = p.data.clone()  # the weights may be mapped from their file, and not yet resident
    held_out = sentences(rng, 200, slice(8, None), tokenizer)

    def features(inputs):
        mask = inputs["attention_mask"].unsqueeze(-1)
        return (encoder(**inputs).last_hidden_state * mask).sum(1) / mask.sum(1)

    @torch.no_grad()
    def accuracy():
        encoder.eval()
        parts = zip(*(part.split(BATCH) for part in held_out[0].values()), strict=True)
        scores = torch.cat([head(features(dict(zip(held_out[0], p, strict=True)))) for p in parts])
        encoder.train()
        return (scores.argmax(1) == held_out[1]).float().mean().item()

    with torch.no_grad():
        inputs, labels = sentences(rng, 128, slice(8), tokenizer)
        seen = features(inputs)
        means = torch.stack([seen[labels == k].mean(0) for k in range(4)])
        head.weight.copy_((means - means.mean(0)) / 4)
        head.bias.copy_(-head.weight @ means.mean(0))
    accuracies, spent = [accuracy()], 0.0
    with peak_memory() as peak:
        optimizer = SOLVERS[solver]([*encoder.parameters(), *head.parameters()])
        for step in range(1, STEPS + 1):
            inputs, labels = sentences(rng, BATCH, slice(8), tokenizer)

            def closure(inputs=inputs, labels=labels):
                optimizer.zero_grad()
                loss = torch.nn.functional.cross_entropy(head(features(inputs)), labels)
                loss.backward()
                return loss

            start = time.perf_counter()
            if solver == "UFGM, closure":
                optimizer.step(closure)
            else:
                closure()
                optimizer.step()
            spent += time.perf_counter() - start
            if step in (1, 2, 5, 10, 20, 40, STEPS):
                accuracies.append(accuracy())
    return accuracies[0], min(accuracies), accuracies[-1], peak[0] / 2**20, spent


def main():
    rows = []
    for solver in sys.argv[1:] or SOLVERS:
        runs = []
        for seed in SEEDS:  # a process for each, so that none inherits another's memory
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                runs.append(pool.submit(train, solver, seed).result())
        *accuracies, memory, seconds = map(median, zip(*runs, strict=True))
        rows.append([solver, *(f"{a:.1%}" for a in accuracies), f"{memory:.0f}", f"{seconds:.0f}"])
    table("fine-tuning", "solver | accuracy at first | least | last | added MiB | s", rows)


if __name__ == "__main__":
    main()
