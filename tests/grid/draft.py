"""The queue that every model of the grid starts from, and that the features change.

Customers come by the rule `arrive` and are served by the rule `serve`, and `n` counts them. Without
features this is M/M/1/K. Every rate is below 1, so that it can be a probability in slots.
"""

MEAN_SERVICE = 1.7  # about 1/mu, and the mean of the laws that do not read mu


class Draft:
    def __init__(self, random, light):
        self.random = random
        self.light = light
        self.slotted = False
        self.capacity = random.choice([3, 4])  # None for no end
        self.parameters = {"mu": self.number(0.55, 0.65)}
        self.values = {}  # those that are passed to the call
        self.variables = {}  # beside n
        self.measures = {}
        self.keys = {}  # further keys of the model
        self.rules = {}  # further rules
        self.load = self.number(0.12, 0.18) if light else self.number(0.25, 0.45)
        self.work = MEAN_SERVICE  # that one firing of `arrive` brings, at most
        self.least_top = 0  # the oracle must list n up to here

        self.arrival_law = None
        self.batch = None  # the range of the batch size k, and its mass function
        self.servers = 1
        self.has_orbit = False  # then n counts those in orbit, and s those in service
        self.speed = "mu"  # of a service
        self.service_law = None  # a text with a place for the speed, or a law in Python
        self.service = {}  # further keys of `serve`
        self.may_serve = []  # further conditions of `serve`
        self.leaving = "1"  # the number of customers whom a service sends on
        self.next_queue = None  # the variable that they join
        self.pace = None  # a factor of all rates

    def number(self, low, high):
        return round(self.random.uniform(low, high), 2)

    def more(self, count):
        """The assignment by which `count` customers join n, as far as there is room."""
        return f"n += {count}" if self.capacity is None else f"n = min(n + {count}, K)"

    def rule(self, name, rate, do, when=None, **keys):
        """Add a rule whose rate is a probability if time is discrete."""
        self.rules[name] = self._timed(rate) | {"do": do} | ({"when": when} if when else {}) | keys

    def _timed(self, rate):
        if self.slotted:
            return {"probability": str(rate)}
        return {"rate": f"({rate}) * {self.pace}" if self.pace else str(rate)}

    @property
    def in_service(self):
        return "s" if self.has_orbit else f"min(n, {self.servers})"

    @property
    def waiting(self):
        """The number of customers who wait for a server."""
        return "n" if self.has_orbit else f"max(n - {self.servers}, 0)"

    def _arrive(self):
        size = "k" if self.batch else "1"
        rule = {"each": f"k in {self.batch[0]}"} if self.batch else {}
        if self.arrival_law:
            rule |= {"after": self.arrival_law} | ({"weight": self.batch[1]} if self.batch else {})
        else:
            rule |= self._timed(f"lam * {self.batch[1]}" if self.batch else "lam")
        if self.has_orbit:
            blocked = f"max(s + {size} - {self.servers}, 0)"
            return rule | {"do": f"s = min(s + {size}, {self.servers}); {self.more(blocked)}"}
        if self.capacity and not (self.batch or self.arrival_law):
            return rule | {"when": "n < K", "do": "n += 1"}
        return rule | {"do": self.more(size)}

    def _serve(self):
        busy = "busy" if "busy" in self.measures else "s > 0" if self.has_orbit else "n > 0"
        steps = [f"n -= {self.leaving}"]
        if self.has_orbit:
            steps = ["s -= 1"] + [self.more(f"1 - {self.leaving}")] * (self.leaving != "1")
        if self.next_queue:
            steps.append(f"{self.next_queue} += {self.leaving}")
        rule = {"when": " and ".join([busy, *self.may_serve]), "do": "; ".join(steps)}
        if isinstance(self.service_law, str):
            return rule | {"after": self.service_law.format(speed=self.speed)} | self.service
        if self.service_law is not None:
            return rule | {"after": self.service_law} | self.service
        return rule | self._timed(self.speed)

    def model(self):
        """The keywords of `Model`, which are also the keys of its file."""
        rules = list(({"arrive": self._arrive(), "serve": self._serve()} | self.rules).items())
        self.random.shuffle(rules)  # in slots their order matters
        parameters = {"lam": round(self.load / self.work, 3)} | self.parameters
        if self.capacity:
            parameters["K"] = self.capacity
        return {
            "title": "A queue of the grid",
            "time": "discrete" if self.slotted else "continuous",
            "parameters": parameters,
            "variables": {"n": "0..K" if self.capacity else "0.."} | self.variables,
            "rules": dict(rules),
            "measures": {"size": "n", "empty": "n == 0"} | self.measures,
        } | self.keys
