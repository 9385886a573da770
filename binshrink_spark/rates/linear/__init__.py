"""The estimator of Yan Chen and Lihua Lei, "Compound Estimation for Binomials" (arXiv:2512.25042).

Numbers in this package's docstrings refer to that paper:

    (7)-(11), Theorem 2.1    Stein's identity for the binomial     `operator.covariance`
    (14)-(18)                the one- and two-sample estimators    `rule.LinearRule`
    Proposition 2.2          reporting consistency                 `rule.Centres`
    Section 2.4              cross-fitting                         `fit._predicted`
    (21), (22), (48), (53)   the approximate SURE                  `rule.sure_terms`
    Proposition 3.1          SURE as a quadratic in λ              `rule.Risk`
    (23), (24)               its minimiser                         `rule.Risk.minimum`
    (25)                     the confidence ellipse                `region._ellipse`
    (26)-(28)                the constrained confidence region     `region._constrained`

The data thinning of Section 3.3 judges any estimator, and so is in `validation.thinning`.
"""
