"""The public names of the allocation. See docs/allocation.md."""

from coordinator.upstream.allocation.month import Month, Plant, Unit
from coordinator.upstream.allocation.study import Study, Uncertainty, run_study
from feira.studies.allocation.outputs import summarise
from feira.studies.allocation.study import allocate, write_allocation, write_allocation_template

__all__ = [
    "Month", "Plant", "Study", "Uncertainty", "Unit", "allocate", "allocate_months", "summarise_allocation",
    "write_allocation", "write_allocation_template",
]  # fmt: skip

allocate_months = run_study
summarise_allocation = summarise
