"""A user's own training script, for test_runs.py: `torchrun flip_ranks.py OUT_DIR`."""

import sys

import torch
from torch import distributed, nn

import deepmorph_nb as dm


def trained(share=slice(None), wrap=lambda layer: layer):
    torch.manual_seed(0)
    layer = dm.MorphLayer(3, 8, 3, init="random", gradient="flip")
    model, optimizer = wrap(layer), torch.optim.SGD(layer.parameters(), 0.5)
    for batch in torch.randn(4, 4, 3, 9, 9):
        optimizer.zero_grad()
        model(batch[share]).sin().mean().backward()
        optimizer.step()
    return layer.state_dict()


if __name__ == "__main__":
    distributed.init_process_group("gloo")
    rank = distributed.get_rank()
    torch.save(trained(slice(rank, None, 2), nn.parallel.DistributedDataParallel), f"{sys.argv[1]}/{rank}.pt")
    distributed.destroy_process_group()
