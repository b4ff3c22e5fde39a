"""The messages for what can be wrong with a rule in a state: its rate, or the target of its jump.

Each names the fault as the user wrote the rule, and gives one remedy. `rule` is always the rule
with numbers for its parameters, `written` the same rule with their names, and `point` the values of
the variables and of the rule's indices.
"""

from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions import evaluate, show, tree
from markovspec.language.jumps import spell_assignment

Point = dict[str, int]


def fault_place(instance: CoreInstance, rule: CoreRule, point: Point) -> str:
    """The beginning of a message: the file, the user's rule, the state and the indices."""
    name = rule.name.strip() if rule.complaint is None else rule.complaint.rule
    place = instance.model.place(f'rule "{name}"')
    state = instance.spell([point[variable] for variable in instance.names])
    indices = [f"{index.name}={point[index.name]}" for index in rule.each if index.name in point]
    member = f" with {', '.join(indices)}" if indices else ""
    return f"{place}: from state {state}{member}"


def bad_rate(rule: CoreRule, written: CoreRule, point: Point, diverges: bool) -> str:
    """A rate is negative or undefined; or, if it `diverges`, its sum over a family is infinite."""
    if rule.complaint is not None:
        return rule.complaint.text.replace("{}", show(evaluate(rule.complaint.value, point)))
    what = f'the {rule.noun} "{written.rate}"'
    if diverges:
        return (
            f'{what} has an infinite sum over "{rule.each[-1].name}".\n'
            "Bound the range, or use a mass function."
        )
    value = evaluate(rule.rate, point)
    # If this member's own rate is sound, the fault lies in the later ones that it stands for.
    fault = "negative or undefined further on" if value >= 0 else show(value)
    return f"{what} is {fault}.\nAdd a guard that keeps the rule out of such states."


def bad_jump(
    instance: CoreInstance, rule: CoreRule, written: CoreRule, step: int, point: Point
) -> str:
    """The assignment with the number `step` gives a value off the integers or out of range."""
    variable, value = rule.do[step]
    written_value = written.do[step][1]
    result = evaluate(value, point)
    gives = f'"{spell_assignment(variable, written_value)}" gives {variable}={show(result)}'
    if result != result or result != int(result):
        return f'{gives}, which is not an integer.\nRound it with "//" or floor(...).'
    place = instance.names.index(variable)
    outside = f"{gives}, outside {instance.spell_range(place)}."
    ends = instance.model.variables[place]
    is_below = result < instance.low[place]
    end = ends.low if is_below else ends.high
    if end is None:
        return outside
    is_unit_step = written_value.args[1:] in ((tree.ONE,), (tree.num(-1),))
    if is_unit_step and abs(result - point[variable]) == 1:
        guard = f"{variable} {'>' if is_below else '<'} {end}"
    else:
        guard = f"{written_value} {'>=' if is_below else '<='} {end}"
    return f'{outside}\nAdd a guard such as: when = "{guard}"'
