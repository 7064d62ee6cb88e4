"""The rules that `recover` follows, and their numbers. scripts/ablation.py measures what each earns.

The prior of each parameter stands beside it, in ingredients/ and sensors.py. Evidence is in nats.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # What is weighed.
    #: The ingredients that are not offered unless the caller asks for them, by their labels.
    without: frozenset[str] = frozenset()
    #: How far below zero, as a share of their range, noisy readings of a positive signal may go.
    deepest_reading: float = 0.2
    #: The log odds that such a signal is positive, and does not just have a baseline of zero.
    odds_below_zero: float = -4.0
    #: How many times its range above zero a noisy signal is not tried with a link.
    far_from_zero: float = 1.0
    #: A signal that is free to be negative seldom bottoms out at zero. Nearer than this share of its
    #: range adds no more to the odds that it is positive.
    nearest_to_zero: float = 0.01
    #: The log odds that whole numbers are counts.
    count_odds: float = 2.0
    #: The log odds of outliers, and of jumps or spikes.
    tail_odds: float = -3.0
    #: Those of changing volatility. It can imitate a jump, which it then smears, so it must win clearly.
    burst_odds: float = -7.0
    #: The log odds of a signal in proportion to its indicator over one that ignores it, and of that over any
    #: other relation.
    indicator_odds: float = 1.0
    #: What the former gains if all the indicator's detail is a cycle, which the totals can hardly test.
    cycle_odds: float = 2.0
    #: An indicator's cycle carries over by this power of the ratio of the two series' swings.
    swing_power: float = 0.5
    #: The share of that which is lost if the totals show the cycle, and the two do not move alike at all.
    unlike_cycle: float = 0.7
    #: Those that separate totals are the groups of a density, if the first or the last has died out to this
    #: share of the largest. Every so many groups take one off, since time series are longer than tables.
    density_odds: float = 10.0
    died_out: float = 0.05
    groups_in_a_nat: float = 6.0
    #: An RBF kernel has no linear-time solver. It is offered up to this many measurements, or this many
    #: evenly spaced observations.
    rbf_measurements: int = 2500
    rbf_observations: int = 1500
    #: Outliers are expected no more often than this, so each must be clear. Else a response that is a little
    #: wrong has the peaks of its signal discounted.
    outlier_share: float = 1e-4
    #: The most harmonics of a period that are fitted where windows hide some, and where they show them all.
    harmonics: int = 6
    visible_harmonics: int = 12
    #: How many of them may change with time.
    drifting_harmonics: int = 3

    # What the windows cannot see. A size is a standard deviation, and is log-normal.
    #: A wave is hidden if no window passes this share of it, and erased if none passes that.
    hidden_gain: float = 0.15
    erased_gain: float = 0.01
    #: A hidden cycle's median size as a share of a positive signal's level, and the deviation of its log.
    cycle_size: float = 0.1
    cycle_spread: float = 1.0
    #: Its median size for any other signal, and its largest median, in changes from window to window.
    cycle_in_changes: float = 1.0
    most_cycle_in_changes: float = 3.0
    #: The median size of a wave in the phase that no window sees, over that in the phase that all see.
    other_phase: float = 0.5
    #: The share of an indicator's own hidden pattern by which the signal's may differ.
    indicator_doubt: float = 0.25
    #: What that share gains, up to a cycle of median size, if the totals do not follow the indicator at all.
    loose_doubt: float = 0.5
    #: An erased cycle is inferred from how it grows with the level, up to this size in standard deviations of
    #: that. Where the level is steady, the only trace is that some days scatter more than others, and those
    #: need not be the high ones. The band allows for the rest.
    most_inferred: float = 2.0
    #: The probability of a cycle that the dates, or the length of an exact window, only suggest.
    implied_cycle: float = 0.4
    #: The log odds of a cycle of such a length behind any other flat window, which the data must then prove.
    odds_of_any_cycle: float = -10.0
    #: The lengths, in steps, that people average over to remove a cycle.
    calendar_lengths: tuple[int, ...] = (3, 4, 7, 12, 24, 48, 52, 96, 144, 168, 288)
    #: Whether counts in equal groups of any other length suggest one too.
    heaps: bool = True

    # The search.
    #: Longer signals are searched on this many observations, in a few stretches, and then refitted whole.
    searched: int = 1024
    steps: int = 80
    tolerance: float = 0.03
    #: A link or scales are updated, and the parameters then take a few steps, until neither gains this.
    rounds: int = 8
    steps_in_round: int = 4
    round_tolerance: float = 1.0
    #: While they are still moving the loss far, the parameters need be no nearer than this share of that.
    share_of_shift: float = 0.02
    #: Within a round the scales are updated this often, or until an update changes the evidence this little.
    sweeps: int = 3
    sweep_tolerance: float = 2.0
    sweeps_on_the_whole: int = 8  # of a long signal, whose parameters are nearly known from its stretches
    #: The excess kurtosis from which heavy tails are fitted at all.
    heavy: float = 0.6
    #: How many of the bases are fitted under a link or outliers, which cost more, and under jumps or bursts,
    #: which also leave the kernel little to explain.
    bases_with_state: int = 4
    bases_with_kicks: int = 2
    #: How far behind the best such a fit is given up.
    behind: float = 4.0
    #: What heavy tails may still gain in a round, for each observation, after a first that gained nothing.
    late_gain: float = 0.25
    #: How far behind the best an optimum gets a Hessian of its own, and a kind of window the other kernels.
    contending: float = 8.0
    #: How far behind the best an optimum is dropped, and what an addition must gain to be built on.
    hopeless: float = 25.0
    worthwhile: float = 3.0

    # The average.
    #: No kernel is exactly right, so beyond this many observations the evidence between them grows as √N.
    trusted: float = 60.0
    #: A wide response to a rough signal passes for a narrow one to a smooth signal, so the evidence for a
    #: width is cut this much more.
    doubt_of_widths: float = 6.0


POLICY = Policy()
