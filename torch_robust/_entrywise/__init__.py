"""`entrywise_mean`, in which each entry rejects its own outliers."""
