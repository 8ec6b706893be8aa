"""The reasons to doubt a result, with their wording and remedies. One module a subject."""
