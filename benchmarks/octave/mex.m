function mex(varargin)
  % load_xdf would compile its inner loop into its own folder.
  error('nothing is compiled');
end
