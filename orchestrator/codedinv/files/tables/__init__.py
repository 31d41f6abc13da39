"""From rows of cells to a labelled matrix and back, for text files and sheets alike."""
