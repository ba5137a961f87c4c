"""The models that are one step from a formula, within a scope."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from gamformula.formula.terms import Formula, FormulaTerm
from gamformula.formula.update import addable, droppable, with_terms

Form = tuple[FormulaTerm, ...]


@dataclass(frozen=True)
class Move:
    """Terms that leave a model, and terms that join it."""

    leaving: Form = ()
    joining: Form = ()

    @property
    def label(self) -> str:
        """As R writes a step: "+ x", "- x", or both for an exchange."""
        signed = [("-", self.leaving), ("+", self.joining)]
        return " ".join(f"{sign} {term.label}" for sign, terms in signed for term in terms)

    def applied(self, formula: Formula) -> Formula:
        """The formula after the move. New terms stand where the old ones stood."""
        terms = list(formula.terms)
        place = terms.index(self.leaving[0]) if self.leaving else len(terms)
        terms[place:place] = self.joining
        return with_terms(formula, (term for term in terms if term not in self.leaving))


def _is_form_of(variable: str, term: FormulaTerm) -> bool:
    return len(term.variables) == 1 and set(term.variables[0].names()) == {variable}


@dataclass(frozen=True, eq=False)
class Scope:
    """The terms that must stay, those that may join, and the forms that some variables may take.

    A variable with alternatives is in one of its forms, or absent.
    """

    lower: Form
    upper: Formula
    alternatives: Mapping[str, tuple[Form, ...]]

    def _governed(self, variable: str, terms: Iterable[FormulaTerm]) -> Form:
        listed = {term for form in self.alternatives[variable] for term in form}
        return tuple(term for term in terms if term in listed or _is_form_of(variable, term))

    def _is_free(self, term: FormulaTerm) -> bool:
        return not any(self._governed(variable, [term]) for variable in self.alternatives)

    def lacking(self, formula: Formula) -> list[FormulaTerm]:
        """The terms that must stay, but that the formula has in no form."""
        present = [v for v in self.alternatives if self._governed(v, formula.terms)]
        standing = {term for variable in present for term in self._governed(variable, self.lower)}
        return [term for term in self.lower if term not in (*formula.terms, *standing)]

    def _exchanges(self, formula: Formula) -> Iterator[Move]:
        for variable, forms in self.alternatives.items():
            now = self._governed(variable, formula.terms)
            for form in forms if self._governed(variable, self.lower) else ((), *forms):
                leaving = tuple(term for term in now if term not in form)
                joining = tuple(term for term in form if term not in now)
                staying = [term for term in formula.terms if term not in leaving]
                is_needed = any(term.contains(margin) for term in staying for margin in leaving)
                if (leaving or joining) and not is_needed:
                    yield Move(leaving, joining)

    def moves(self, formula: Formula) -> list[Move]:
        """Every deletion, addition and change of form that keeps each interaction's margins."""
        free = self._is_free
        deletions = [Move((t,)) for t in droppable(formula) if free(t) and t not in self.lower]
        additions = [Move((), (t,)) for t in addable(formula, self.upper) if free(t)]
        return [*deletions, *additions, *self._exchanges(formula)]
