"""What the detours share."""

from ...iteration.context import Outcome
from ...iteration.learning_rate import has_lr
from ..protocol import Engine, Memory, Moved, Then


class Detour(Engine[Memory]):
    serves_any_method = True

    @property
    def is_welcome(self) -> bool:
        """The user has asked for a minimum, and a closure tells of any point if it is better."""
        context, objective = self.step.context, self.step.objective
        free = context.self_tuning and context.geometry == "auto" and not has_lr(objective)
        return free and objective.is_judged

    def moved(self, outcome: Outcome, then: Then, trusted: bool) -> Moved:
        """`trusted` says that the method was doing well."""
        self.step.method = self.step.task.method.after_detour(self.step.method, trusted)
        return Moved(outcome, then)


UNWELCOME = "the options ask for the method's own steps"
