defaults: [barslund_4, _self_]
name: barslund_6
description: Barslund's Table 6, five goods, doubled correlations and 3,000 households
units: 3000
published: null
