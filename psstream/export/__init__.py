"""MRD images to the formats that viewers read: DICOM, NIfTI, GIF, MP4 and an M-mode picture."""

from .formats import FORMATS, choose_format, export_movies
from .movie import Movie, find_movies
from .video import DEFAULT_SIZE, write_gif

__all__ = ["DEFAULT_SIZE", "FORMATS", "Movie", "choose_format", "export_movies", "find_movies", "write_gif"]
