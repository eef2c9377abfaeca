function varargout = fopen(varargin)
  % Octave spells MATLAB's little-endian format without the size of a long.
  varargin(strcmp(varargin, 'ieee-le.l64')) = {'ieee-le'};
  [varargout{1:max(1, nargout)}] = builtin('fopen', varargin{:});
end
