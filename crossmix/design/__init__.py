"""A frame to the rows kept, factor codes and X by chunks, with enough memory to code new data."""
