"""The colours that the plots and the report share."""

#: Okabe and Ito's, which are safe for the colour-blind.
SAFE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
#: For batches, which must not be mistaken for verdicts. The last stands for all further ones.
BATCH_COLORS = (
    "#332288",
    "#88CCEE",
    "#117733",
    "#DDCC77",
    "#882255",
    "#44AA99",
    "#AA4499",
    "#999933",
    "#CCCCCC",
)
