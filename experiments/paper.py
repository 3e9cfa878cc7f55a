"""The mean CRPS in the three tables of Moreau and Lelarge, on their own data, in the order of our cases."""

CRPS = {
    "ks": {
        "enjoi": "0.010 0.050 0.229 0.162 0.097",
        "joint_ar-v-sda": "0.012 0.091 0.407 0.293 0.136",
        "joint_pf-v-scaled": "0.013 0.063 0.239 0.546 0.120",
        "joint_ar-v-scaled": "0.088 0.093 0.200 0.516 0.213",
        "cond_ar-s-sda": "0.457 0.606 0.576 0.574 0.571",
        "joint_ar-s-sda": "0.491 0.619 0.694 0.598 0.591",
        "cond_pf-s-mmps": "0.568 1.042 1.029 0.976 0.921",
    },
    "kolmogorov": {
        "enjoi": "0.12 0.047 0.029",
        "joint_ar-v-sda": "0.18 0.043 0.036",
        "cond_ar-s-sda": "0.23 0.186 0.074",
        "cond_pf-s-mmps": "0.32 0.245 0.043",
        "joint_ar-v-scaled": "0.31 0.247 0.083",
    },
    "arz": {"enjoi": "0.15 0.11", "joint_ar-s-scaled": "0.21 0.21", "joint_pf-s-mmps": "0.23 0.18"},
}
