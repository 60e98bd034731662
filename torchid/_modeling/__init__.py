"""Running a user's model on their data: what `lora` and `data_selection` share."""
