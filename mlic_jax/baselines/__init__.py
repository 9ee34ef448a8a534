"""Other papers' models, one file for each paper. Each is a forward pass, written with the public interface alone."""
