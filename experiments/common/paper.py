"""The CRPS ± 3 standard errors in the three tables of Moreau and Lelarge, in the order of our cases."""

CRPS = {
    "ks": {
        "enjoi": "0.010±0.000 0.050±0.004 0.229±0.054 0.162±0.069 0.097±0.029",
        "joint_ar-v-sda": "0.012±0.001 0.091±0.003 0.407±0.011 0.293±0.049 0.136±0.017",
        "joint_pf-v-scaled": "0.013±0.001 0.063±0.003 0.239±0.014 0.546±0.129 0.120±0.019",
        "joint_ar-v-scaled": "0.088±0.010 0.093±0.008 0.200±0.017 0.516±0.036 0.213±0.026",
        "cond_ar-s-sda": "0.457±0.096 0.606±0.128 0.576±0.087 0.574±0.086 0.571±0.078",
        "joint_ar-s-sda": "0.491±0.136 0.619±0.092 0.694±0.031 0.598±0.058 0.591±0.051",
        "cond_pf-s-mmps": "0.568±0.000 1.042±0.133 1.029±0.094 0.976±0.144 0.921±0.126",
    },
    "kolmogorov": {
        "enjoi": "0.12±0.02 0.047±0.002 0.029±0.001",
        "joint_ar-v-sda": "0.18±0.02 0.043±0.002 0.036±0.001",
        "cond_ar-s-sda": "0.23±0.03 0.186±0.024 0.074±0.018",
        "cond_pf-s-mmps": "0.32±0.04 0.245±0.082 0.043±0.009",
        "joint_ar-v-scaled": "0.31±0.04 0.247±0.028 0.083±0.007",
    },
    "arz": {
        "enjoi": "0.15±0.06 0.11±0.03",
        "joint_ar-s-scaled": "0.21±0.14 0.21±0.14",
        "joint_pf-s-mmps": "0.23±0.05 0.18±0.05",
    },
}

CASES = {
    "ks": [
        "Kuramoto-Sivashinsky, a tenth of the cells, noise 0.1",
        "The same, noise 0.5",
        "The same, noise 2",
        "The same field, one moving sensor",
        "The same field, whole frames now and then",
    ],
    "kolmogorov": ["Kolmogorov flow, 4 × 4 sensors", "The same, 8 × 8", "The same, 16 × 16"],
    "arz": ["Highway traffic, 2.5% of the vehicles report", "The same, 5%"],
}
