"""Replicate studies over problems, designs and models."""

from torchshp.studies.ratios import paired_ratios, summarise_ratios
from torchshp.studies.study import run_study
from torchshp.studies.taylor import taylor_baseline

__all__ = ["paired_ratios", "run_study", "summarise_ratios", "taylor_baseline"]
