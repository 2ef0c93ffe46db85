"""The parametric prior toward which the default method shrinks: a mixture whose location and
spread follow the covariates. With one component it is also the linear method."""
