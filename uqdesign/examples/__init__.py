"""The two plants of Bernardo, Pistikopoulos and Saraiva (2001), written as a user would."""
