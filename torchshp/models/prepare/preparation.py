"""Working out whatever the user left open about the runs."""

from dataclasses import replace

import torch

from torchshp.models.auto.policy import DEFAULT, Policy
from torchshp.models.prepare import censoring, replicates, scales, transforms
from torchshp.models.prepare.scales import Plain
from torchshp.models.runs import Runs


@torch.inference_mode(False)
@torch.no_grad()
def prepare(runs: Runs, plain: Plain, policy: Policy = DEFAULT) -> Runs:
    """The runs with their scales chosen, and with any sites that stand for them. Prepared runs stay as they are."""
    if runs.domain.tries_log and runs.domain.assumed_log is None:
        assumed_log = runs.shaped(scales.log_inputs(runs, plain)[:, None])
        runs = runs.replace(domain=replace(runs.domain, assumed_log=assumed_log))
    if runs.response.transform == "auto" and runs.response.code is None:
        runs = runs.replace(response=transforms.learn(runs, plain, policy))
    if runs.noise.awaits_sites:
        runs = runs.replace(noise=replicates.with_sites(runs, plain))
    if runs.response.limits is not None and runs.noise.sites is None:
        runs = runs.replace(noise=replace(runs.noise, sites=censoring.sites_of(runs, plain)))
    return runs
