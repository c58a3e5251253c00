import io


def as_bytes(content):
    """What a writer puts in its file."""
    content(file := io.BytesIO())
    return file.getvalue()


def instants(series):
    """A series' times, in UTC if they have a zone."""
    return series.times if series.utc_offsets is None else series.times - series.utc_offsets
