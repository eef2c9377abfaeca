function document = xmlread(source)
  % Parses XML that has only elements and text, into as much of a DOM as load_xdf reads.
  text = source.store('text');
  tokens = regexp(text(:)', '<[^>]*>|[^<]+', 'match');
  document = node('#document', children_from(tokens, 1), '');
end

function [children, at] = children_from(tokens, at)
  children = {};
  while at <= numel(tokens)
    token = tokens{at};
    at = at + 1;
    if strncmp(token, '</', 2)
      return;
    elseif token(1) ~= '<'
      data = regexprep(token, {'&lt;', '&gt;', '&amp;'}, {'<', '>', '&'});
      children{end + 1} = node('#text', {}, data);
    elseif token(end - 1) == '/'
      children{end + 1} = node(strtrim(token(2:end - 2)), {}, '');
    elseif token(2) ~= '?'
      [inner, at] = children_from(tokens, at);
      children{end + 1} = node(token(2:end - 1), inner, '');
    end
  end
end

function made = node(name, children, data)
  made.getNodeName = name;
  made.hasChildNodes = ~isempty(children);
  made.getChildNodes.getLength = numel(children);
  made.getChildNodes.item = @(index) children{index + 1};
  if strcmp(name, '#text')
    made.getData = data;
  end
end
