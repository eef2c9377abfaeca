function is_found = contains(text, part)
  is_found = ~isempty(strfind(text, part));
end
