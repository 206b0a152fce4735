"""The files of a dispatch: the cars and readings that go in, the setpoints that come out."""
