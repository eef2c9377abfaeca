function middle = median(values)
  % Of a vector. MATLAB gives NaN for an empty one, where Octave 7 raises an error.
  middle = NaN;
  if ~isempty(values)
    sorted = sort(values);
    centre = (numel(sorted) + 1) / 2;
    middle = (sorted(floor(centre)) + sorted(ceil(centre))) / 2;
  end
end
