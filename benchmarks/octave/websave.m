function websave(varargin)
  % load_xdf would download its compiled inner loop. Without that, it uses its own MATLAB code.
  error('nothing is downloaded');
end
