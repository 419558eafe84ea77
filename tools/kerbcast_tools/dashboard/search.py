"""Finding rows by the words that a person types."""

import unicodedata


def _plain(text: str) -> str:
    """Whatever its case and accents, so that "munster" finds "Münster". An underscore parts words."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("_", " "))
    return letters if letters.isascii() else "".join(each for each in letters if not unicodedata.combining(each))


class Search:
    """It is false if it has no words, and then finds everything."""

    def __init__(self, text: str) -> None:
        self._words = _plain(text).split()

    def __bool__(self) -> bool:
        return bool(self._words)

    def finds(self, *texts: str) -> bool:
        """Whether each word is somewhere in these."""
        whole = _plain(" ".join(texts)) if self._words else ""
        return all(word in whole for word in self._words)
