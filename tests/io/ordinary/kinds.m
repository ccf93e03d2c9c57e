% Writes the kinds-*.mat files: run `octave kinds.m` in this folder.
G = [1 .02 .3; .5 .8 .01; .04 .2 .6];
cube = reshape(1:24, 2, 2, 3, 2);
waves = cube + 1i * (25 - cube);
turned = G * (3 + 4i);
narrow = single(cube);
whole = int16(cube);
linked = G > .1;
thin = sparse(G .* linked);
thin_linked = sparse(linked);
thin_turned = thin * (3 + 4i);
hollow = sparse(3, 3);
apart = diag([1 2 3]);
ramp = 1:4;
global everywhere
everywhere = G;
note = "two lines\n# name: G";
nothing = [];
bag = {1, ["ab"; "cd"], {G * 2}, struct("H", {1, 2})};
many = struct("H", {G * 2, G * 3});
chan = struct("label", "lab", "pair", ["ab"; "cd"], "bag", {bag}, "H", G, "weights", [1 2 3], "deep", struct("H", waves));
last = 2 + 1i;
names = who();
save_default_options("-text");
save_header_format_string("# Created by Octave");
save("kinds-text.mat", names{:});
save("-v7", "kinds-v7.mat", names{:});
save("-hdf5", "kinds-hdf5.mat", names{:});
