defaults: [barslund_4, _self_]
name: barslund_5
description: Barslund's Table 5, five goods, doubled correlations and 1,000 households
units: 1000
published: null
