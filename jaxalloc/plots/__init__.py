"""Plots. Each function takes and returns matplotlib axes."""

from typing import TYPE_CHECKING

from jaxalloc._core.lazy import export

if TYPE_CHECKING:
    from ._control import plot_control as plot_control
    from ._fit import plot_fit as plot_fit
    from ._solution import plot_followers as plot_followers
    from ._solution import plot_marginal_values as plot_marginal_values
    from ._solution import plot_shares as plot_shares
    from ._trial import plot_evaluation as plot_evaluation

export(globals())
