"""KPLS and KPLS+K (Bouhlel et al. 2016), and Bayesian KPLS (Lahire and Gruffaz)."""
