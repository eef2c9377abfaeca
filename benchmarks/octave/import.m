function import(varargin)
  % Octave has no import. The Java classes that load_xdf asks for are functions in this folder.
end
