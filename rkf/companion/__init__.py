"""The book's tools: running chapters, stating claims, drawing figures and building the site."""
