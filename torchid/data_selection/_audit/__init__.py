"""Wrong labels and answers: each row is predicted from the others, and compared with that."""
