"""The one Kalman filter, compiled with numba. Import `filter`, which loads numba only when it runs."""
