"""Simulated samples in which integration has pressed two types together."""

from simulation import profile, simulate


def pressed(other_kind, n_donors=2, n_other=1):
    """Cluster x has another kind of cell in some donors, which the embedding does not show."""

    def groups(kind):
        return [
            (label, kind if label == "x" and donor < n_other else profile(number), 60, f"d{donor}")
            for number, label in enumerate("tbx")
            for donor in range(n_donors)
        ]

    adata = simulate(groups(profile(2)))
    adata.X = simulate(groups(other_kind)).X
    return adata
