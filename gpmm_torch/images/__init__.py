"""The image model: learning a blur from the spectrum and the edges, and undoing it with error bars."""
