# Writes tests/data/edger_counts.csv.gz and edger_results.csv.gz: simulated pseudobulk counts of a few
# designs, and what edgeR's quasi-likelihood pipeline makes of them. The files are from edgeR 3.40.2.
#
# Usage, from the project's root: Rscript scripts/edger_reference.R
suppressMessages(library(edgeR))
set.seed(1)
n_genes <- 600

designs <- list(
  unpaired = data.frame(condition = rep(0:1, each = 3), depth = 1),
  unequal = data.frame(condition = rep(0:1, each = 4), depth = c(20, 0.5, 0.5, 0.5)),
  paired = data.frame(condition = rep(0:1, each = 4), donor = 1:4, depth = 1),
  two_pairs = data.frame(condition = rep(0:1, each = 2), donor = 1:2, depth = 4),
  lone_donor = data.frame(condition = rep(0:1, 5:4), donor = c(1:5, 1:4), depth = 1),
  covariate = data.frame(condition = rep(0:1, each = 5), run = c(1, 1, 1, 2, 2, 1, 2, 2, 2, 2), depth = 1),
  trend = data.frame(condition = (0:7) / 7, depth = 1)
)

all_counts <- all_results <- NULL
for (name in names(designs)) {
  samples <- designs[[name]]
  block <- if (is.null(samples$donor)) samples$run else samples$donor
  level <- rlnorm(n_genes, 3.5, 1.4)
  dispersion <- (0.02 + 0.5 / (5 + level)) * 6 / rchisq(n_genes, 6)
  log_fold <- c(rnorm(60, 0, 1.2), rep(0, n_genes - 60))
  means <- outer(level, samples$depth * rlnorm(nrow(samples), 0, 0.3)) * exp(outer(log_fold, samples$condition))
  if (!is.null(block)) means <- means * matrix(rlnorm(n_genes * max(block), 0, 0.3), n_genes)[, block]
  means[1:5, samples$condition == 0] <- 0  # genes that the reference lacks
  counts <- matrix(rnbinom(length(means), mu = means, size = 1 / dispersion), n_genes)

  design <- if (is.null(block)) model.matrix(~condition, samples) else model.matrix(~ factor(block) + condition, samples)
  y <- DGEList(counts)
  is_kept <- if (name == "trend") filterByExpr(y, design) else filterByExpr(y, group = samples$condition)
  y <- estimateDisp(calcNormFactors(y[is_kept, , keep.lib.sizes = FALSE]), design)
  tests <- glmQLFTest(glmQLFit(y, design))$table

  all_counts <- rbind(all_counts, data.frame(
    design = name, condition = samples$condition, donor = if (is.null(samples$donor)) seq_len(nrow(samples)) else samples$donor,
    run = if (is.null(samples$run)) 1 else samples$run, size = signif(y$samples$lib.size * y$samples$norm.factors, 7), t(counts)
  ))
  all_results <- rbind(all_results, data.frame(
    design = name, gene = which(is_kept) - 1, log2_fold_change = round(tests$logFC, 3), p = signif(tests$PValue, 4)
  ))
}
write.csv(all_counts, gzfile("tests/data/edger_counts.csv.gz"), row.names = FALSE)
write.csv(all_results, gzfile("tests/data/edger_results.csv.gz"), row.names = FALSE)
