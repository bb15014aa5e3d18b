"""Models in scikit-learn's conventions, and the runs that train them."""
