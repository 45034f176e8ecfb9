"""One module for each method, named as users name it, with a `Method` called `METHOD`."""
