"""The thresholds by which the driver of maximum likelihood decides what to do next.

Work is counted, never timed, so that a fit is the same on every machine. It is in the units of `hglmm.base.work`, in
which `CALL` is the overhead of one NumPy call. The tolerances of single algorithms (the trust region, Newton's method
for the mode, the sweeps of expectation propagation) stand beside those algorithms, and those for the first choice of a
solver in `hglmm.solvers.choice`.
"""

from dataclasses import dataclass

from hglmm.base.work import CALL, SECOND
from hglmm.likelihood.approximation import QUICK


@dataclass(frozen=True)
class Policy:
    """Its fields are grouped by the step of `driver.maximize` that reads them."""

    # The budget of work.
    small_budget: float = 6 * SECOND
    small_rows: int = 500
    """The budget for up to so many rows. For more, it grows as their square."""
    least_evaluations: float = 400.0
    """It is also at least so many times the solver's work for an evaluation, as for a few rows on a large graph."""
    search_share: float = 0.7
    restart_share: float = 0.3
    """The shares of it by which Laplace's search and its further starts must end, if a correction may follow."""
    late_restart_share: float = 0.6
    """The share by which the further starts of a correction must end."""
    last_restart_share: float = 0.8
    """The share by which Laplace's must end, once it is known that no correction follows."""
    first_evaluation_share: float = 0.5
    """A correction whose first evaluation takes more could never finish its search."""
    least_share: float = 0.2
    """What any later search gets, even if the budget is spent."""
    harmless_gain: float = 4e-3
    """A search that runs out has converged all the same, if it expects to gain less than this in −2 llf."""

    # Start: a large model with a field takes its starting values from a pilot fit to some of its rows.
    pilot_fewest_rows: int = 400
    pilot_most_rows: int = 900
    pilot_most_parameters: int = 20
    pilot_work_per_row: float = 1000 * CALL
    """The pilot takes one more row for so much work in an evaluation of the whole model."""
    pilot_tolerance: float = 0.02
    """The gain in −2 llf that the pilot's search may leave."""
    pilot_most_evaluations: int = 10
    """A pilot that needs more is being held up by something vague."""
    second_pilot_from: int = 50_000
    """With so many rows, a field's ridge is so narrow that a search from afar takes many steps."""
    second_pilot_share: int = 10
    """The second pilot has one row in so many, and costs less than one of those steps."""
    adapt_first_from: float = 0.5
    """An approximate solver is adapted before the search if its expected loss in llf is over this times √n."""

    # Search: how closely, and when from further starts.
    cheap_work: float = 2500 * CALL
    """Below this work for an evaluation, further starts are many, and get whole searches."""
    quick_work: float = QUICK
    """Below this, further digits are worth more evaluations."""
    coefficients_per_work: int = 40
    """So many coefficients double the work of an evaluation, since each needs a solve."""
    quick_tolerance: float = 1e-7
    slow_tolerance: float = 1e-4
    """The gain in −2 llf that a search may leave, where evaluations are quick and where they are not."""
    above_noise: float = 20.0
    """A search cannot tell gains apart that are under so many times the error of its values."""
    cheap_margin: float = 20.0
    quick_margin: float = 2.0
    slow_margin: float = -0.01
    """How far behind the best, in −2 llf, a further start may be and still be searched from."""
    vague_error: float = 0.55
    vague_joint_error: float = 0.4
    """The standard error, in the search's coordinates, from which a second maximum is suspected: for a parameter of its
    own, and for one of several that constrain one another."""
    most_work_for_whole_searches: float = 40_000 * CALL
    """Up to this work for an evaluation, a model gets whole searches from other factors, or from other roles for its
    fields."""
    rugged_rounds: int = 3
    """A rugged likelihood is explored again around each better maximum, up to so many times."""
    gls_runaway: float = 8.0
    """Under ml-gls: the rise in log|XᵀΣ⁻¹X|, beyond a half for each coefficient, that shows Σ to be going singular."""

    # Rescale: when the scales that were taken from the raw scatter of the data are replaced.
    tiny_share: float = 1e-4
    resolved_change: float = 0.1
    """They are if a source of variation has under the first share of its start, and yet a fourfold change in it moves
    −2 llf by the second number."""
    widest_ratio: float = 1e6
    """A source's new scale is the least one that the data resolve, but no less than its own size over this."""
    most_rescalings: int = 3

    # Check: whether Laplace's approximation needs a correction.
    most_shift: float = 0.2
    most_gain: float = 0.5
    """It is sound while a correction would move no estimate by so many standard errors, nor llf by so much."""
    clear_excess: float = 1.5
    """If one sweep of expectation propagation exceeds either limit by this factor, no closer check is made."""
    check_tolerance: float = 2e-3
    """The misfit to which the closer check iterates, which is enough to tell a shift of `most_shift`."""
    flat_error: float = 1.0
    """A fit whose rows say little is corrected unchecked if a latent term's parameter has a larger standard error than
    this, in the search's coordinates. Those are about logarithms."""
    quick_early_gain: float = 0.05
    slow_early_gain: float = 30.0
    """The gain in −2 llf that is left when Laplace's search asks whether to stop early, by the cost of evaluations."""
    quick_early_excess: float = 2.0
    slow_early_excess: float = 10.0
    """It stops if the approximation then misses its limits by this factor."""

    # Correct.
    noteworthy_gain: float = 0.02
    """A search that failed, and yet ended so much lower in −2 llf than the one that is kept, gets a warning."""
    runaway_variance: float = 100.0
    """A posterior variance on a log or logit scale that no data support: the likelihood only rises towards infinity."""

    # Refine: when an approximate solver is replaced by a better one.
    bias_per_loss: float = 2.0
    noise_per_loss: float = 10.0
    """An expected loss L in llf shifts an estimate by about the first times L/√n standard errors, or the second times
    √(L/n), if that is more. Both are from comparisons with the exact solver, for one field and for two."""
    harmless_shift: float = 0.12
    """A shift that is expected to be smaller is not measured."""
    most_solver_shift: float = 0.25
    """The solver grows while a larger one would move an estimate by so many standard errors."""
    worthwhile_share: float = 0.85
    """The solver is adapted to the estimates if that leaves less than this share of the expected loss."""
    most_refined_work: float = 200_000 * CALL
    """Where an evaluation takes more work, a larger solver is left to the user."""
    most_work_refined_again: float = 40_000 * CALL
    """The same, once the solver has grown."""
    most_work_for_llf: float = 20_000 * CALL
    """A solver with less work is taken for a better llf alone, even if the estimates stand still."""
    most_larger_work: float = 1_000_000 * CALL
    """The most work for an evaluation on a solver that is two sizes larger."""
    refined_tolerance: float = 0.01
    """The gain in −2 llf that a search on a larger solver may leave: a tenth of a standard error."""
    share_of_shift: float = 0.4
    """Or this share of the shift that the solver itself may leave, which adds a twelfth to their combined size."""
    most_unseen: float = 2.5
    """The whole error is taken to be at most this many times the part that the next larger solver removes."""
    adapting_grid: float = 0.25
    """A solver is adapted to values that are rounded to this in the search's coordinates, so no last digit matters."""
    noteworthy_error: float = 1.0
    """An error in llf that gets a note."""
    quick_error: float = 0.25
    """Where evaluations are quick, the solver grows until its error is under this: half a unit of AIC."""


POLICY = Policy()
