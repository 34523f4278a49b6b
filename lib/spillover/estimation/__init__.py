"""The structural GMM, its inference, and the conventional estimators."""
