"""One module for each algorithm; `sqcodecs.registry` states what each must offer."""
