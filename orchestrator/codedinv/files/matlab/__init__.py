"""The files of MATLAB and Octave, which hold named variables, some of them inside structs."""
