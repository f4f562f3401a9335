"""Why a run ended, and why its result has no fit."""

from enum import Enum


class NoFit(Enum):
    NO_TIME = "--time left no room for a fit"
    NOT_NEEDED = "no fit was needed"
    NONE_WON = "no fitted model was both better and within the limit"


class StopReason(Enum):
    STEPS_DONE = "the steps are done"
    RANKS_SETTLED = "the ranks stopped changing"
    TARGET_MET = "the target is met"
    FELL_SHORT = "the plan fell short"
    NOTHING_TO_GAIN = "nothing to gain: no layer has a chain that costs noticeably less"
    NO_FIT_ASKED = "no fit was asked for"
    SMALLEST_REACHED = "no layer can shrink further"
    STEP_BREAKS_LIMIT = "a further step would break {limit}"
    NEAR_LIMIT = "a stronger cut would risk breaking {limit}"
    MILDEST_BREAKS_LIMIT = "even the mildest cut that was tried breaks {limit}"
    ALL_BREAK_LIMIT = "every model that was tried breaks {limit}"
    NOT_FASTER = "no cut that was tried made the model faster"
    NOT_FASTER_WITHIN_LIMIT = "no cut that was tried within {limit} made the model faster"
    NOTHING_FASTER = "no model that was tried is faster than the original"
    OUT_OF_TIME = "--time left no room for a further trial"
    TIME_SPENT = "--time is spent, and it allowed a stronger cut"
    UNPROVEN = "the samples cannot vouch for {limit}, so this is the best model by the estimate"
    NO_JUDGE = "{limit} says nothing of the result, since the original scores near chance"
    FINE_TUNED = "fine-tuning is done"

    def in_words(self, limit: object = None, only_quantized: bool = False) -> str:
        return self.value.format(limit=limit) + ", so it is only quantized" * only_quantized
