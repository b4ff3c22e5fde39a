"""The refusals that the grid accepts, each with its reason."""

import re
from typing import NamedTuple

import markovspec as ms


class Refusal(NamedTuple):
    checks: str  # names of checks or of public calls; "*" stands for all
    models: str  # "a b+c": the models with the tag a, and those with both b and c
    error: type
    message: str  # a regular expression
    reason: str
    witness: str  # a cell that must end in this refusal

    def covers(self, check_name, call, tags):
        is_asked = not {"*", check_name, call}.isdisjoint(self.checks.split())
        return is_asked and any(set(word.split("+")) <= tags for word in self.models.split())

    def matches(self, error):
        words = " ".join(str(error).split())
        return isinstance(error, self.error) and bool(re.search(self.message, words))


NEED_A_LONG_RUN = "stationary waiting_time sweep sensitivity optimize verified_means proved_means"

REFUSALS = [
    Refusal(
        NEED_A_LONG_RUN,
        "overload",
        ms.UnstableError,
        "not stable",
        "An unstable model has no stationary law.",
        "stationary:overload",
    ),
    Refusal(
        "simulate",
        "overload",
        ms.AccuracyError,
        "keeps growing",
        "An unstable model has no stationary law.",
        "simulated_means:overload",
    ),
    Refusal(
        "*",
        "two_general",
        ms.ModelError,
        'its clock runs together with that of rule|"copies" needs a phase-type law',
        "The ages of two general clocks make the state space continuous.",
        "stationary:deterministic+general_arrivals",
    ),
    Refusal(
        "generator export stationary_exact",
        "general",
        ms.ModelError,
        "not supported for a .* clock|clock has no rational answer",
        "A model with a general clock is no Markov chain.",
        "generator:gamma",
    ),
    Refusal(
        "stationary_exact",
        "infinite",
        ms.ModelError,
        "exact=True needs a finite model",
        "A truncation is never exact.",
        "stationary_exact:unbounded",
    ),
    Refusal(
        "stationary_exact",
        "irrational",
        ms.ModelError,
        "rational",
        "Exact results are fractions.",
        "stationary_exact:real_functions",
    ),
    Refusal(
        "stationary_matrix_analytic",
        "finite two_unbounded retrials abandonment growing_family power_of_level patience_clocks "
        "real_functions whole_functions batches+rare_flag",
        ms.ModelError,
        '"matrix-analytic" does not fit',
        "The method needs one unbounded variable whose high levels are all alike.",
        "stationary_matrix_analytic:unbounded+retrials",
    ),
    Refusal(
        "stationary_generalized_truncation",
        "finite two_unbounded family general disasters patience_clocks whole_functions",
        ms.ModelError,
        '"generalized-truncation" does not fit',
        "The method needs a QBD whose levels share one pattern.",
        "stationary_generalized_truncation:unbounded+batches",
    ),
    Refusal(
        "stationary_digits passage_digits maximum_from_a_start sweep_of_maxima verify",
        "scipy_law",
        ms.ModelError,
        "a scipy law works in floats only",
        "scipy gives its density in floats.",
        "stationary_digits:scipy_law",
    ),
    Refusal(
        "loads",
        "scipy_law",
        ms.ModelError,
        "cannot be written to a model file",
        "A file holds no Python objects.",
        "model_file:scipy_law",
    ),
    Refusal(
        "certify",
        "general",
        ms.AccuracyError,
        "no proof: the clock of rule .* is not of phase type",
        "The checker knows only Markov chains.",
        "proved_means:deterministic",
    ),
    Refusal(
        "certify",
        "two_unbounded",
        ms.AccuracyError,
        "no proof: .*(infinitely many states|unbounded)",
        "The checker's Lyapunov function is geometric in one variable.",
        "proved_means:two_unbounded",
    ),
    Refusal(
        "certify",
        "infinite+patience_clocks",
        ms.AccuracyError,
        "no proof: more than one variable is unbounded",
        "The numbers of clocks in each phase are unbounded variables.",
        "proved_means:unbounded+patience_clocks",
    ),
    Refusal(
        "certify",
        "infinite+poisson_batches",
        ms.AccuracyError,
        "no proof: a batch is neither geometric",
        "The checker sums only geometric series.",
        "proved_means:unbounded+poisson_batches",
    ),
    Refusal(
        "certify closed_form",
        "infinite+growing_family",
        ms.MarkovSpecError,
        'the family of rule "thin" grows with',
        "Both need a fixed set of jumps at high levels.",
        "proved_means:unbounded+growing_family",
    ),
    Refusal(
        "certify closed_form",
        "infinite+real_functions",
        ms.MarkovSpecError,
        "not a rational function of the level|rates that vary with the level, other than",
        "Both need rates that are rational in the level, or a power of it.",
        "formulas:unbounded+real_functions",
    ),
    Refusal(
        "closed_form",
        "infinite+whole_functions",
        ms.ModelError,
        "its rules repeat only after several levels",
        "No method takes rates with a period.",
        "formulas:unbounded+whole_functions",
    ),
    Refusal(
        "closed_form",
        "two_unbounded infinite+patience_clocks",
        ms.ModelError,
        "more than one variable is unbounded",
        "Generating functions of two variables lead to boundary value problems.",
        "formulas:two_unbounded",
    ),
    Refusal(
        "closed_form",
        "scipy_law",
        ms.ModelError,
        "has no formula. Pass arbitrary=True",
        "A scipy distribution is a black box.",
        "formulas:scipy_law",
    ),
    Refusal(
        "closed_form",
        "general+named_values general+erlang_arrivals general+second_clock general+arrays "
        "general+lower_end general+pause general+rare_flag finite+general+drains "
        "finite+general+real_functions finite+general+whole_functions "
        "finite+general_arrivals",
        ms.ModelError,
        "can go round in a circle while a clock runs",
        "The transform of a law is taken only at a triangular matrix.",
        "formulas:deterministic+named_values",
    ),
    Refusal(
        "formulas_for_any_law",
        "named_values erlang_arrivals second_clock arrays lower_end pause finite",
        ms.ModelError,
        "can go round in a circle while a clock runs",
        "The transform of a law is taken only at a triangular matrix.",
        "formulas_for_any_law:erlang+named_values",
    ),
    Refusal(
        "closed_form",
        "infinite+general+power_of_level infinite+general+abandonment general+far_threshold "
        "infinite+general+disasters+retrials infinite+general_arrivals+family "
        "infinite+general+real_functions infinite+general_arrivals+second_clock "
        "infinite+general_arrivals+named_values",
        ms.ModelError,
        "rates that vary with the level run against a clock|its level falls while a clock runs",
        "A run is summed up by one transform only if the events in it are alike at all levels.",
        "formulas:unbounded+deterministic+abandonment",
    ),
    Refusal(
        "formulas_for_any_law",
        "infinite+power_of_level infinite+abandonment far_threshold infinite+disasters+retrials",
        ms.ModelError,
        "rates that vary with the level run against a clock|its level falls while a clock runs",
        "A run is summed up by one transform only if the events in it are alike at all levels.",
        "formulas_for_any_law:unbounded+erlang+abandonment",
    ),
    Refusal(
        "formulas_for_any_law stability_for_any_law",
        "erlang_arrivals second_clock",
        ms.ModelError,
        "its clock runs together with that of rule",
        "Two arbitrary laws are two general clocks at once.",
        "formulas_for_any_law:erlang+erlang_arrivals",
    ),
    Refusal(
        "stability",
        "two_unbounded+patience_clocks",
        ms.AccuracyError,
        "undecided: several variables are unbounded, and a test or a sign depends on how",
        "Beside a second queue, the numbers of clocks by phase are compared with the first.",
        "stability:two_unbounded+patience_clocks",
    ),
    Refusal(
        "stability",
        "two_unbounded+far_threshold+clock two_unbounded+slots+second_clock "
        "two_unbounded+abandonment+clock",
        ms.AccuracyError,
        "undecided: the drift along an axis has no formula",
        "In these no weighted sum has one drift where b is large.",
        "stability_for_any_law:two_unbounded+sample+far_threshold",
    ),
    Refusal(
        "stability",
        "two_unbounded+whole_functions two_unbounded+power_of_level two_unbounded+real_functions "
        "two_unbounded+slots+retrials",
        ms.AccuracyError,
        "undecided: several variables are unbounded, and .* is not a ratio of polynomials",
        "With two unbounded variables, the drifts are derived only for rational rates.",
        "stability:two_unbounded+power_of_level",
    ),
    Refusal(
        "stability",
        "two_unbounded+disasters two_unbounded+growing_family",
        ms.AccuracyError,
        "undecided: several variables are unbounded, and .* grows? with the variables",
        "With two unbounded variables, the drifts are derived only for bounded mean jumps.",
        "stability:two_unbounded+weibull+disasters",
    ),
    Refusal(
        "stability",
        "two_unbounded+restart",
        ms.AccuracyError,
        "undecided: several variables are unbounded, and .* so its whole law matters",
        "With two unbounded variables, a general clock enters only by its mean.",
        "stability:two_unbounded+weibull+restart",
    ),
    Refusal(
        "closed_form",
        "infinite+power_of_level+arrays infinite+power_of_level+lower_end",
        ms.ModelError,
        "it has rates that vary with the level in 2 phases",
        "A power of the level in several phases gives a system of functional equations.",
        "formulas_of_an_unstable_queue:overload+power_of_level+arrays:202",
    ),
    Refusal(
        "formula_with_a_kink further_formulas",
        "infinite+power_of_level",
        ms.ModelError,
        "its equation between z and r z has terms from low levels",
        "The infinite product solves only a homogeneous functional equation.",
        "formula_with_a_kink:unbounded+power_of_level:404",
    ),
    Refusal(
        "stability",
        "two_unbounded+slots+rare_flag",
        ms.AccuracyError,
        "undecided: the formula needs .* symbolic_terms",
        "The drifts in slots are products over all rules, and the flag doubles the phases.",
        "stability:slots+two_unbounded+geometric+rare_flag:505",
    ),
    Refusal(
        "closed_form",
        "scipy_law+second_clock",
        ms.ModelError,
        "its clock runs together with that of rule",
        "A scipy distribution is a black box, also beside another clock.",
        "further_formulas:scipy_law+second_clock:202",
    ),
    Refusal(
        "closed_form",
        "general_arrivals+patience_clocks",
        ms.LimitError,
        "above the limit symbolic_terms",
        "The transform is taken at the total rate of each count of clocks by phase.",
        "further_formulas:general_arrivals+patience_clocks:202",
    ),
    Refusal(
        "stability",
        "infinite+restart+real_functions infinite+clock+whole_functions",
        ms.AccuracyError,
        "undecided: .*(whole law .*matters|ways that cannot be compared)",
        "The mean length of a run has no formula then.",
        "stability_for_any_law:unbounded+erlang+restart+real_functions",
    ),
    Refusal(
        "formulas_for_any_law stability_for_any_law",
        "copies patience_clocks",
        ms.ModelError,
        'with "copies" must be of phase type, so it cannot be left open',
        "Copies of an arbitrary law are several general clocks at once.",
        "formulas_for_any_law:copies+erlang",
    ),
    Refusal(
        "waiting_time verify sweep optimize",
        "patience_clocks",
        ms.ModelError,
        "a clock that ages, and rule .* takes them in the order",
        "The phases of the clocks along the line are 2**n states. simulate answers.",
        "wait_in_fifo_order:patience_clocks",
    ),
]
