"""The pieces into which axes have been cut. Cells share them, so each is integrated only once."""
