import io


def as_bytes(content):
    """What a writer puts in its file."""
    content(file := io.BytesIO())
    return file.getvalue()
