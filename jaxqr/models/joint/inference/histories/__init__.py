"""Some subjects' effects, drawn afresh in each draw of the first stage, given further rows of theirs.

The other parameters stay as they were drawn. Given those, a subject's effects depend on its own rows alone.

conditioning    the Metropolis steps that draw the effects. Start here.
moving          which levels' effects move, and the rows that bear on them
stand_in        a normal approximation to their posterior, from which the steps start
target          their true posterior
surprise        the tests of whether the given rows suit the model
"""
