"""Every criterion, alone and in pairs, by kind of model, input, control law and verb.

Each cell is checked against a brute force in numpy. `__main__.py` says how to run them.

| To add | Write one entry in |
|---|---|
| A kind of model | `plant.MODELS` |
| A kind of input | `inputs.INPUTS` |
| A control law | `cases.LAWS` |
| A criterion | `criteria.CRITERIA` |
| A verb | `verbs.VERBS` |
| A refusal that is right, or a shortfall that is known | `cells.REFUSALS`, `cells.SHORTFALLS` |
"""
