% Run in Octave, this writes octave.txt: a variable of every kind.
A = [4 0 1; 2 3 0];
dense = A; floats = single(A); whole = int32(A); truth = A > 0; imaginary = A + 2i;
thin = sparse(A); thin_imaginary = sparse(A * 1i); thin_truth = sparse(A > 0);
diagonal = diag([2 3], 2, 3); diagonal_imaginary = diag([2i 3]); permutation = eye(3)([2 3 1], :);
columns_permuted = eye(3)(:, [2 3 1]); steps = 0:0.1:0.3; number = 2.5; small = int8(-3);
missing = [1 NA; Inf 2]; nothing = zeros(0, 3); cube = ones(2, 2, 2);
text = "two\nlines"; cells = {A, 'x'}; handle = @(x) A * x; several = struct('A', {A, -A});
nested.title = 'x'; nested.inner.A = -A; nested.cells = {A}; nested.b = [1; 2];
global everywhere; everywhere = 2 * A;
clear A;
save_header_format_string('# Created by Octave 7.3.0');
save -text octave.txt
