"""An operator's three questions, answered from the stored trials and the policy."""

from cmore.answers.study_view import StudyView
from cmore.answers.summary import Answers, answer

__all__ = ["Answers", "StudyView", "answer"]
