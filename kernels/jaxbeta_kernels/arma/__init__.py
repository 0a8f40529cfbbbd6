"""The beta ARMA model of Rocha and Cribari-Neto (2009): its links, its posterior, and NUTS for it."""
