"""`Collection`: a model and an index together, so that features go in and ids come out."""
