"""Works out what a study is to do: its cells, their data generators and their candidates."""
